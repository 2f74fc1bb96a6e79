# What launcher=ray chooses. docs/scale.md lists the keys.
_target_: hydra_plugins.gridahead_plugins.ray_launcher.RayLauncher
address: ${oc.select:launcher.address,null}
workers: ${oc.select:launcher.workers,null}
threads: ${oc.select:launcher.threads,null}
gpus: ${oc.select:launcher.gpus,null}
retries: ${oc.select:launcher.retries,null}
