"""From a command line and YAML files to typed settings.

`arguments` spells the command line as Hydra needs it, and `catalogue` finds the files. Hydra composes them in
`loader`, `implied` adds the defaults that depend on other settings, and pydantic types them by `schema`.
"""
