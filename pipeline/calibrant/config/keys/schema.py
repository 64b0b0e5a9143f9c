"""The top level of a campaign file. `docs/campaign.md` describes its keys for users."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from calibrant.config.keys.measurements import ControlKeys, ExperimentKeys, ObservationKeys, OutputKeys, ReferenceKeys
from calibrant.config.keys.method import MethodKeys, SamplerKeys
from calibrant.config.keys.priors import ParameterKeys
from calibrant.config.keys.questions import QuestionKeys
from calibrant.config.keys.simulator import SimulatorKeys
from calibrant.config.section import Section


def _as_pair(written: Any) -> Any:
    """Take TOML's list of two names and a number for a tuple."""
    if not isinstance(written, list | tuple) or len(written) != 3:
        raise ValueError('write two parameters and a number for each pair, like correlations = [["a", "b", 0.8]]')
    return tuple(written)


class CampaignKeys(Section):
    """All that a campaign file says, each section checked by itself. `config.loading` checks them together."""

    name: str | None = None
    extends: str | None = None
    """Another campaign file in the same folder. `Source.parse` has already merged its keys into these."""
    folder: str = ""
    """Where paths count from, and a Python simulator runs, if not in the campaign file's own folder."""
    seed: int = 0
    misfit: Literal["estimate", "ignore"] = "estimate"
    constraints: list[str] = Field(default_factory=list)
    correlations: list[Annotated[tuple[str, str, float], BeforeValidator(_as_pair)]] = Field(default_factory=list)
    """Each holds two parameters, and the correlation of their normal scores."""
    simulator: SimulatorKeys
    parameters: dict[str, ParameterKeys]
    controls: dict[str, ControlKeys] = Field(default_factory=dict)
    observations: ObservationKeys = ObservationKeys()
    experiments: list[ExperimentKeys] = Field(default_factory=list)
    outputs: dict[str, OutputKeys]
    reference: ReferenceKeys | None = None
    questions: dict[str, QuestionKeys] = Field(default_factory=dict)
    method: MethodKeys
    sampler: SamplerKeys = SamplerKeys()

    @property
    def integers(self) -> tuple[str, ...]:
        """The simulator's inputs that take only whole numbers."""
        entries: dict[str, ParameterKeys | ControlKeys] = {**self.parameters, **self.controls}
        names = [name for name, entry in entries.items() if entry.integer]
        fidelity = self.simulator.fidelity
        return (*names, fidelity.name) if fidelity and fidelity.are_whole else tuple(names)

    @property
    def input_names(self) -> list[str]:
        """The names of the parameters, then of the controls, and last of any input that chooses the level."""
        fidelity = self.simulator.fidelity
        return [*self.parameters, *self.controls, *([fidelity.name] if fidelity else [])]

    @property
    def per_columns(self) -> list[str]:
        """The columns that parameters name as `per`."""
        named = dict.fromkeys(parameter.per for parameter in self.parameters.values())
        return [per for per in named if per is not None and per != "experiment"]
