"""The library draws from generators of its own, but a game's `initial_state` may draw from torch's."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

_LOCK = threading.RLock()


@contextmanager
def global_generator_seeded(seed: int, like: Tensor) -> Iterator[None]:
    """Borrow torch's generator, one thread at a time, and give it back as it was."""
    gpus = [like.get_device()] if like.is_cuda else []
    with _LOCK, torch.random.fork_rng(devices=gpus):
        for generator in (torch.default_generator, *(torch.cuda.default_generators[gpu] for gpu in gpus)):
            generator.manual_seed(seed)
        yield
