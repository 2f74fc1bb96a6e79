"""A case: a plant with its devices, tariff, network and series, loaded and checked."""
