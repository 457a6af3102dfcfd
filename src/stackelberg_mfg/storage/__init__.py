"""The run folder: its files, their formats, and safe loading. torch is imported only when needed."""

from stackelberg_mfg.storage.checkpoint import Checkpoint, read_checkpoint

__all__ = ["Checkpoint", "read_checkpoint"]
