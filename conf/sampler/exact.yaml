name: exact
steps: 2000
power: 0.8
guided: true
curved: false
