"""Defaults that must be told from the same value given on purpose."""

from ctr_sbi.support.findings import NOTE, Finding


class Assumed(str):
    """The value of an option that the user left out."""


ASSUMED_LIMB = Assumed("limb")
Q_ASSUMED = Finding(
    "q-assumed",
    NOTE,
    "Nothing states the direction of positive Q, so it was taken as parallel to the limb.",
)
