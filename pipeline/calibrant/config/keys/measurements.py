"""The keys that describe the measurements: controls, experiments, outputs and their errors.

`docs/campaign.md` describes them for users.
"""

from datetime import datetime
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveInt, model_validator

from calibrant.config.keys.files import FileKeys
from calibrant.config.keys.noise import CensoredKeys, Lengths, NoiseKeys, expand_noise
from calibrant.config.keys.priors import Scale, require_whole
from calibrant.config.section import Section, listed, refuse_several
from calibrant.io.tables.dates import DATETIME, spelled, without_time_zone
from calibrant.simulators.coordinates.frame import PLACE


class DiscrepancyKeys(Section):
    """An output's `discrepancy`: the simulator's own error, as a Gaussian process."""

    kernel: Literal["squared-exponential", "matern52", "exponential"] = "squared-exponential"
    scale: Scale
    """The process's standard deviation."""
    length: Lengths = Field(default_factory=dict)
    """Its correlation length along each axis, which is a coordinate or a numeric control."""
    proportional_to: Annotated[list[str], BeforeValidator(listed)] = Field(default_factory=list)
    """The axes whose values multiply its standard deviation."""


class ControlKeys(Section):
    """An entry of [controls]: a condition that is known, and may differ between experiments."""

    lower: float | None = None
    upper: float | None = None
    unit: str = ""
    text: bool | None = None
    """Whether its values are labels and not numbers. By default the values themselves decide."""
    integer: bool = False
    """Whether it takes only whole numbers."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        """Refuse a range that is back to front, or that does not suit whole numbers."""
        if self.integer:
            require_whole(lower=self.lower, upper=self.upper)
            refuse_several(["integer", "text"] if self.text else [])
        if self.lower is not None and self.upper is not None and self.lower > self.upper:
            raise ValueError(f"lower ({self.lower:g}) is above upper ({self.upper:g}). Swap them")
        return self


class OutputKeys(Section):
    """An entry of [outputs]: something that the simulator returns."""

    noise: Annotated[NoiseKeys, BeforeValidator(expand_noise)] | None = None
    """Without it, the output is not measured, only predicted."""
    censored: CensoredKeys | None = None
    column: str | None = None
    """Its column in the observations, if that has another name."""
    transform: Literal["log", "spectrum"] | None = None
    band: Annotated[list[NonNegativeFloat], Field(min_length=2, max_length=2)] | None = None
    """A spectrum's lowest and highest frequency."""
    bins: PositiveInt | None = None
    """The number of values into which a spectrum's power is averaged."""
    discrepancy: DiscrepancyKeys | None = None
    scalar: bool | None = None
    """Whether it is one number and not a curve. By default its measurements decide."""
    unit: str = ""

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        """Refuse a spectrum without its band or the reverse, and errors of an output that is not measured."""
        is_spectrum = self.transform == "spectrum"
        if is_spectrum != bool(self.band) or (self.bins and not is_spectrum):
            raise ValueError('a spectrum takes transform = "spectrum" and its frequencies, like band = [0.5, 20]')

        if self.noise is None and (self.discrepancy or self.censored):
            raise ValueError("only a measured output can have a discrepancy, or be censored. Give it `noise`")
        return self

    @property
    def error_columns(self) -> list[str]:
        """The columns of the observations that describe its errors: its sds, its trials and its flags."""
        columns = []
        if self.noise:
            columns.append(self.noise.sd_column)
            columns.append(self.noise.trials.column if self.noise.trials else None)
        if self.censored:
            columns += [flag.column for flag in self.censored.flags.values()]
        return [column for column in columns if column]


def _as_iso_moment(written: Any) -> str:
    """Take a date of TOML, or one in ISO 8601 between quotes, and spell it as the store does."""
    try:
        moment = datetime.fromisoformat(str(written))
    except ValueError:
        raise ValueError("write it like 2024-02-27, or 2024-02-27T06:30:00") from None
    return str(spelled(np.array([without_time_zone(moment)], dtype=DATETIME))[0])


class ObservationKeys(FileKeys):
    """[observations]: the table of measurements, and its columns that are neither controls nor outputs."""

    file: str | None = None
    """The one table of all experiments. Without it, [[experiments]] lists the files."""
    coordinate: Annotated[list[str], BeforeValidator(listed)] = Field(default_factory=list)
    """The column along which outputs are curves, such as time; or the several columns that place a field's values."""
    origin: Annotated[str | None, BeforeValidator(_as_iso_moment)] = None
    """The moment from which a coordinate of dates counts its days."""
    path: bool | None = None
    """Whether the coordinate runs along a loop, in the order of the rows. If not, that order means nothing."""
    experiment: str | None = None
    """The column that labels experiments. Without it, a file's rows with the same controls are one experiment."""

    @property
    def curve_coordinate(self) -> str | None:
        """The name of the one number along which curves are kept, or None if all outputs are scalars."""
        if not self.coordinate:
            return None
        return PLACE if self.path or len(self.coordinate) > 1 else self.coordinate[0]

    @model_validator(mode="after")
    def _check_coordinates(self) -> Self:
        if len(set(self.coordinate)) < len(self.coordinate):
            raise ValueError("a coordinate is listed twice. Remove one")
        if self.path and len(self.coordinate) != 1:
            raise ValueError("`path` needs just one `coordinate`, which goes back and forth. Name it")
        return self


class ExperimentKeys(FileKeys):
    """An entry of [[experiments]]: a file of measurements."""

    file: str
    name: str | None = None
    controls: dict[str, Any] = Field(default_factory=dict)
    """The values of controls that hold for the whole file, and so need no column in it."""


class ReferenceKeys(FileKeys):
    """[reference]: measurements at known parameters, from which the errors of `noise = "identified"` are learnt."""

    file: str | None = None
    experiments: list[ExperimentKeys] = Field(default_factory=list)
    parameters: dict[str, float] = Field(default_factory=dict)
    """The values that the parameters had when these were measured."""
    components: PositiveInt | None = None
    """The number of eigenvectors of the errors' covariance that are kept."""
