name: wandb
mode: offline  # online needs `wandb login`
project: gaugediff
entity: null
