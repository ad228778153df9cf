name: ode
steps: 8
integrator: rk4
