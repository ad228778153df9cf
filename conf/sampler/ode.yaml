name: ode
steps: 6
integrator: rk4
power: 1.0
