"""How many agents and hidden units a game gets by default, and whether a training step fits in memory."""

from abc import ABC, abstractmethod

from stackelberg_mfg.engine.memory import available_bytes
from stackelberg_mfg.engine.noise import Size
from stackelberg_mfg.equations.protocol import Equations
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.settings import Settings


class Sizing(ABC):
    def __init__(self, game: Equations) -> None:
        self.game = game

    @abstractmethod
    def step_bytes(self, settings: Settings, size: Size) -> float:
        """An estimate of the memory that a training step's tensors hold."""

    def default_width(self, settings: Settings) -> int:
        return 8 if settings.gauss_newton else 32 if settings.solver == "penalty" else 16

    def default_size(self, settings: Settings) -> Size:
        return self._for_solver(Size(2048), settings)

    def refuse_oversized(self, settings: Settings, size: Size, ranks: int) -> None:
        needed, available = self.step_bytes(settings, size) / ranks, available_bytes(settings.accelerator)
        if needed > available:
            raise InputError(
                f"This run needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:.1f} GB is "
                f"free. {self._advice(settings, size)}"
            )

    def _for_solver(self, size: Size, settings: Settings) -> Size:
        """Adam takes many cheap steps, and an LSTM is slow enough to get half the agents."""
        if settings.solver == "penalty" and not settings.gauss_newton:
            size = Size(min(size.agents, 512), min(size.populations, 16))
        return Size(size.agents // 2, size.populations) if settings.network == "lstm" else size

    def _advice(self, settings: Settings, size: Size) -> str:
        return (
            f"Lower N ({size.agents}), populations ({size.populations}), T/dt ({self.game.time_steps}), "
            f"width ({settings.width or self.default_width(settings)}), knots ({settings.knots}) "
            f"or the dimension ({self.game.state_dim})."
        )
