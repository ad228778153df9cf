defaults:
  - common
  - _self_
  - algorithm: hmc
  - group: su3
  - dimension: "2"

beta: 6.0
samples: 1024
chains: 64
out: ???
