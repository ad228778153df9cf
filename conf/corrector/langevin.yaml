name: langevin
steps: 15
snr: 0.1
