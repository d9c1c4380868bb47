# What every experiment starts from. `settings` is the typed settings object with its defaults, so
# the groups' files hold only what differs, and a key that it lacks is an error.
defaults:
  - settings
  - data: synthetic
  - layout: windows
  - model: fixed
  - protocol: blind
  - runtime: embedded
  - _self_

hydra:
  job:
    name: ${hydra.job.config_name}
    chdir: false
  run:
    dir: outputs/${hydra.job.name}/${now:%Y%m%d-%H%M%S}
  sweep:
    dir: multirun/${hydra.job.name}/${now:%Y%m%d-%H%M%S}
