"""The Hydra configuration, installed as `stackelberg_mfg.conf`."""
