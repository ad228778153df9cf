# An ensemble made here with `algorithm`, and cached.
train: 4096
