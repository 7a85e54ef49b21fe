"""Hydra's configuration files. They are installed as the package `torchassim.configs`."""
