"""What a field rests on, as rows for the terminal and the page, and as sentences for a paper."""

from collections.abc import Iterator, Mapping
from typing import Any

from ctr_sbi.posterior.basis import ANY, BOTH, HANLE, ZEEMAN
from ctr_sbi.results.wording import cells, chance, field_in_brief
from ctr_sbi.support.errors import listed
from ctr_sbi.support.numbers import number

Record = Mapping[str, Any]
SIGNALS = {ZEEMAN: "V alone", HANLE: "the Hanle effect alone", BOTH: "both"}
_LOBES = {"b_los": "inner", "b_los_outer": "outer"}


def signal_rows(basis: Record) -> list[tuple[str, Record]]:
    return [(f"From {SIGNALS[name]}", row) for name, row in basis["field_gauss"].items()]


def geometry_rows(basis: Record) -> list[tuple[str, str, Record]]:
    return [
        (name, chance(x["probability"]), x["field_gauss"])
        for name, x in basis["geometries"].items()
    ]


def measured_in_words(basis: Record) -> list[str]:
    each = [
        f"in the {_LOBES[name]} lobes {'it' if n else 'of V, B_LOS'} has a mean of "
        f"{x['mean']:.1f} G and an rms of {x['rms']:.1f} G beyond its noise of "
        f"{number(x['noise'], 2)} G"
        for n, (name, x) in enumerate(basis["measured"].items())
    ]
    return [f"As measured {'; '.join(each)}.", *_one_height(basis)] if each else []


def _one_height(basis: Record) -> list[str]:
    text = "V's outer lobes were not used, so over low loops the field may come out too strong."
    return [text] if list(basis["measured"]) == ["b_los"] else []


def inclination_in_words(basis: Record) -> list[str]:
    if (row := basis["geometries"].get("ordered", {}).get("inclination_degrees")) is None:
        return []
    if "limit" in row:
        return ["If the field is ordered, the data leave its inclination open."]
    low, high = row["interval_68"]
    return [
        f"If the field is ordered, it is inclined by {row['median']:.0f} degrees from the vertical "
        f"(68 % interval {low:.0f} to {high:.0f})."
    ]


def basis_in_lines(record: Record) -> Iterator[str]:
    """The measured B_LOS, and the field by signal and by geometry, as lines for the terminal."""
    if not (basis := record.get("rests_on")):
        return
    stated = "any geometry" if basis["geometry"] == ANY else f"the geometry {basis['geometry']}"
    stated = stated if basis["geometries"] else "the fields that its network learnt from"
    used = "V and the Hanle effect" if basis["signals"] == BOTH else SIGNALS[basis["signals"]]
    yield f"It rests on {used}, for {stated} (medians and 68 % intervals, or 95 % limits):"
    measured = [
        f"{_LOBES[name]} lobes mean {x['mean']:.1f} G, rms {x['rms']:.1f} G"
        for name, x in basis["measured"].items()
    ]
    yield from [f"  Measured B_LOS: {'; '.join(measured)}"] if measured else []
    yield from (f"  {text}" for text in _one_height(basis))
    if len(rows := signal_rows(basis)) > 1:
        yield from (f"  {label + ':':37}{field_in_brief(row)}" for label, row in rows)
    for name, probability, row in geometry_rows(basis):
        angle = basis["geometries"][name].get("inclination_degrees")
        more = "" if not angle else ", inclination open" if "limit" in angle else _angle(angle)
        yield f"  {f'If {name} (probability {probability}):':37}{field_in_brief(row)}{more}"


def _angle(row: Record) -> str:
    return ", inclined by {:.0f} to {:.0f} degrees".format(*row["interval_68"])


def basis_in_words(record: Record) -> Iterator[str]:
    """The same as sentences for the methods paragraph."""
    if not (basis := record.get("rests_on")):
        return
    yield from measured_in_words(basis)
    if len(fields := basis["field_gauss"]) > 1:
        each = [f"{field_in_brief(row)} from {SIGNALS[name]}" for name, row in fields.items()]
        yield f"With 68 % intervals or 95 % limits, the field is {listed(each)}."
    if cells_of := geometry_rows(basis):
        each = [f"{field_in_brief(row)} if {x} (probability {p})" for x, p, row in cells_of]
        yield f"It is {listed(each)}."
        yield (
            "The quoted field weighs these geometries by their probabilities."
            if basis["geometry"] == ANY
            else f"The quoted field assumes that it is {basis['geometry']}."
        )
    yield from inclination_in_words(basis)


def basis_for_page(record: Record) -> dict[str, Any] | None:
    if not (basis := record.get("rests_on")):
        return None
    return {
        "measured": " ".join(measured_in_words(basis)),
        "signals": [(label, cells(row)) for label, row in signal_rows(basis)],
        "geometries": [(name, p, cells(row)) for name, p, row in geometry_rows(basis)],
        "inclination": " ".join(inclination_in_words(basis)),
        "used": "both signals" if basis["signals"] == BOTH else SIGNALS[basis["signals"]],
        "stated": None if basis["geometry"] == ANY else basis["geometry"],
    }
