"""Networks as constraints: branch flow on feeders, DC flow on meshes, and gas pressures."""
