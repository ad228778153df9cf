name: cascade
steps: 10
