"""What the author of a report adds to it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._results.worth import Rates


@dataclass(frozen=True)
class ReportSettings:
    """All text is shown as it is given."""

    title: str = "Calibration"
    text: str = ""
    labels: Mapping[str, str] = field(default_factory=dict)  # by parameter
    units: Mapping[str, str] = field(default_factory=dict)
    rates: Rates = field(default_factory=Rates)

    def __post_init__(self) -> None:
        for key, value in (("text", self.text), ("currency", self.rates.currency)):
            if not isinstance(value, str):
                raise InputError(f"`{key}` must be text, not {value!r}.")
        for key, own in (("labels", self.labels), ("units", self.units)):
            if not isinstance(own, Mapping) or not all(isinstance(v, str) for v in own.values()):
                raise InputError(
                    f"`{key}` must give a text for each parameter that it names, not {own!r}."
                )

    def check(self, parameters: Collection[str]) -> None:
        """Refuse the label or the unit of any other."""
        for key, own in (("labels", self.labels), ("units", self.units)):
            for name in (name for name in own if name not in parameters):
                raise InputError(
                    f"`{key}` has {name!r}, which is no parameter. {did_you_mean(name, parameters)}"
                )

    @property
    def paragraphs(self) -> list[str]:
        """Of the text. An empty line ends each."""
        lines = "\n".join(line.strip() for line in self.text.splitlines())
        return [each.strip() for each in lines.split("\n\n") if each.strip()]

    def label(self, parameter: str) -> str:
        """With its unit."""
        unit = self.units.get(parameter)
        return self.labels.get(parameter, parameter) + f" ({unit})" * bool(unit)

    def labelled(self, warnings: list[tuple[str, str]]) -> list[tuple[str, str]]:
        """Codes and messages, with the label beside each parameter that one quotes."""
        for name, label in self.labels.items():
            warnings = [
                (code, text.replace(repr(name), f"{name!r} ({label})")) for code, text in warnings
            ]
        return warnings
