"""What a posterior is asked to rest on: a geometry of the field, and some of the signals."""

from dataclasses import dataclass

from ctr_sbi.observing.slit import LINEAR, Slit, without
from ctr_sbi.simulators.protocol import GEOMETRIES
from ctr_sbi.support.errors import InputError

ANY = "any"
BOTH, ZEEMAN, HANLE = SIGNALS = ("both", "zeeman", "hanle")


@dataclass(frozen=True)
class Basis:
    geometry: str = ANY
    signals: str = BOTH

    def __post_init__(self) -> None:
        for name, known in (("geometry", (ANY, *GEOMETRIES)), ("signals", SIGNALS)):
            if (value := getattr(self, name)) not in known:
                raise InputError(f"{name} must be one of {', '.join(known)}, not {value!r}.")

    @property
    def needs_geometries(self) -> bool:
        return self.geometry != ANY or self.signals == ZEEMAN

    def of(self, slit: Slit) -> Slit:
        """Without what is not to be used."""
        if self.signals == ZEEMAN and slit.b_los is None:
            raise InputError(
                "The Zeeman signal alone needs B_LOS and its noise, which a slit lacks. Leave out "
                "--signals zeeman."
            )
        if self.signals == HANLE and slit.v_alone:
            raise InputError(
                "The Hanle effect alone needs Q and U, which a slit lacks. Leave out "
                "--signals hanle."
            )
        unused = {ZEEMAN: LINEAR, HANLE: ("b_los", "intensity")}.get(self.signals)
        return without(slit, *unused) if unused else slit
