name: exact
steps: 1000
power: 0.8
guided: true
