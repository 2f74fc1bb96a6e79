# Jobs run side by side, on this machine or on the cluster at launcher.address.
name: ray
