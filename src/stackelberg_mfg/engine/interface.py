"""What solvers, checks and the certificate need of an engine. Nothing else knows which engine it has."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

from stackelberg_mfg.engine.architecture import Architecture
from stackelberg_mfg.engine.dynamics import Dynamics
from stackelberg_mfg.engine.guide import Guide
from stackelberg_mfg.engine.noise import Noise, Size, Tilt
from stackelberg_mfg.engine.probe import Probe
from stackelberg_mfg.engine.queries import Queries
from stackelberg_mfg.engine.rollout import Multiplier, Rollout
from stackelberg_mfg.engine.score import Curves, Estimate
from stackelberg_mfg.engine.sizing import Sizing
from stackelberg_mfg.engine.strategy import Rule, Strategy
from stackelberg_mfg.equations.units import Scale
from stackelberg_mfg.equations.view import OnOtherDates
from stackelberg_mfg.settings import Settings

# The size of the agents' residual on this noise, before and after a Gauss–Newton step that is taken back.
TrialStep = Callable[[Noise], tuple[float, float]]


@dataclass(frozen=True)
class Budget:
    """How hard the shared algorithms work, which depends on how costly and how noisy a rollout is."""

    # The tolerance of training's first search, from the `tolerance` setting.
    first_tolerance: Callable[[float], float]
    # Pairs of a number of replicates, and the score's relative standard error at which that many will do.
    replicates: tuple[tuple[int, float], ...]
    # The stationarity check's moves of the principal, and its tolerance as a share of the certificate's.
    downhill_moves: int
    downhill_tolerance: float
    # The most fresh samples that confirm a slope. Zero where rollouts have no sampling error.
    fresh_samples: int


class Engine(Dynamics):
    """Simulates one game under a `Strategy`."""

    budget: ClassVar[Budget]
    # A class, as sizes are first checked before the engine allocates anything.
    sizing_type: ClassVar[type[Sizing]]

    @property
    def smooth_in_dt(self) -> bool:
        """Whether an answer on fewer dates is a good start for the same networks."""
        return False

    def on_dates(self, dates: int) -> Self:
        """For the same equations and horizon."""
        engine = type(self)(OnOtherDates(self.game, dates), self.like)
        engine.hamiltonian.coupled = self.hamiltonian.coupled
        return engine

    # Before training.

    @abstractmethod
    def probe(self, dates: int, populations: int, agents: int) -> Probe:
        """Trial arguments for the game's equations."""

    def state_scale(self) -> Scale | None:
        """Where states start, and how far noise spreads them. None if they have no size."""
        return None

    def check_settings(self, settings: Settings) -> None:
        """Refuse what this engine cannot solve."""

    def check_dynamics(self) -> None:
        """Refuse dynamics that are well formed, but impossible."""

    def sizing(self) -> Sizing:
        """The sizing, with whatever can be measured on the game's equations."""
        return self.sizing_type(self.game)

    @abstractmethod
    def new_strategy(
        self, architecture: Architecture, seed: int, explicit: bool, rule: Rule | None, terminal_policy: bool
    ) -> Strategy:
        """Untrained networks. With `terminal_policy`, a cost reads λ(T), which gets a weight of its own."""

    def standardise_inputs(self, strategy: Strategy, size: Size, seed: int, trial_step: TrialStep) -> bool:
        """Choose the origin and the scale from which fixed hidden layers measure their inputs.

        Says whether the trial step overshot.
        """
        return False

    # In training.

    @abstractmethod
    def draw(self, size: Size, seed: int, *, balanced: bool = True, mirrored: bool = False) -> Noise:
        """This rank's share of the noise. Balanced noise has less variance; otherwise it is independent.

        Mirrored noise is made from the same normals with their signs changed.
        """

    @abstractmethod
    def rollout(self, strategy: Strategy, noise: Noise, multiplier: Multiplier | None = None) -> Rollout:
        """Simulate the population. With a multiplier Λ, also estimate E[ΛR]."""

    def find_tilts(self, strategy: Strategy, seed: int) -> tuple[Tilt, ...]:
        """For `Strategy.tilts`: the rare events in the principal's cost that are worth sampling apart."""
        return ()

    def learn_features(self, strategy: Strategy, size: Size, seed: int, stuck: bool) -> float | None:
        """Grow or retrain hidden layers if the agents would gain by it. Gives that gain, as a share of what
        their control is worth, or None if nothing has changed.

        A search that is `stuck` gets them in any case, as they also bring a gradient that kinks do not upset.
        """
        return None

    # After training.

    @abstractmethod
    def calibrate(self, strategy: Strategy, architecture: Architecture, size: Size, seed: int) -> None:
        """Fix what training took from each population as it came, such as the lump sum."""

    @abstractmethod
    def queries(self, strategy: Strategy, size: Size) -> Queries: ...

    @abstractmethod
    def exploitability(
        self, strategy: Strategy, architecture: Architecture, size: Size, seed: int, control_benefit: float
    ) -> Estimate:
        """As `Answer.exploitability`. The deviation may use networks of this architecture."""

    def guided_gain(
        self,
        guide: Guide,
        strategy: Strategy,
        architecture: Architecture,
        size: Size,
        seed: int,
        benefit: float,
    ) -> Estimate | None:
        """As `Answer.guided_gain`."""
        return None

    def deviation_width(self, strategy: Strategy) -> str:
        """As `Answer.deviation_width`."""
        return "Backward induction over all states and dates, with a scan of all controls."

    def faults(self, strategy: Strategy, size: Size, seed: int) -> list[str]:
        """As `Answer.faults`."""
        return []

    def unregulated_curves(self) -> Curves:
        """As `Answer.unregulated_curves`."""
        return {}
