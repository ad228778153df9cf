"""The programs that measure the figures of docs/results.md. They are not installed.

A study, such as `scripts/accuracy`, has parts. Each returns plain rows, which the study prints and records in
its own folder. Only `scripts/results` brings such records into studies/results, and page.py renders those.
"""
