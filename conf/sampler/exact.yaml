name: exact
steps: 1000
