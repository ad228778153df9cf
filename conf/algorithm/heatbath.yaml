name: heatbath
overrelaxations: 3
