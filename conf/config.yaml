defaults:
  - schema
  - _self_
  - network: sioux_falls_design
  - optimizer: auto
  - experiment: paper
  - launcher: null
  - override hydra/job_logging: none

hydra:
  job:
    name: torch-botec
    chdir: false
  callbacks:
    summary:
      _target_: torch_botec.experiments.sweep.Summary
  sweep:
    subdir: ${run_name:${hydra.job.override_dirname},${hydra.job.num}}
  help:
    app_name: torch-botec
    template: |
      torch-botec [-m] experiment=NAME key=value ...

      Traffic equilibrium as a PyTorch layer. Each run writes report.html, links.csv, result.json,
      pictures and TensorBoard events to a folder under outputs/, or multirun/ with -m.

      paper        Algorithm 1 of Goyal and Lamperski on Sioux Falls (the default)
                   torch-botec -m layer.steps=40,60,80,100,120
      assign       Solve for the equilibrium
                   torch-botec experiment=assign network=files network.path=city_net.tntp network.demand=city_trips.tntp
      design       Choose capacities
                   torch-botec experiment=design design.budget=4000
      tolls        Choose tolls
                   torch-botec experiment=tolls tolls.links=[16,19,29,48] tolls.upper=10
      projects     Choose which projects to build, with a proof
                   torch-botec experiment=projects projects.path=projects.csv projects.budget=3000
      signals      Choose the cycle, splits and offsets of an area's signals
                   torch-botec experiment=signals signals.cycle=[50,90]
                   torch-botec experiment=signals network=files network.path=city.sumocfg
      calibrate    Fit demand or cost parameters to link counts
                   torch-botec experiment=calibrate calibrate.fit=[b,power]
      convergence  Draw the paper's convergence results
                   torch-botec experiment=convergence convergence.steps=[40,120]

      Groups:

      $APP_CONFIG_GROUPS
      Go on with a stopped run:    torch-botec resume=FOLDER
      Show every key and value:    torch-botec experiment=NAME --cfg job
