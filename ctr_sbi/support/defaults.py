"""Defaults that must be told from the same value given on purpose."""


class Assumed(str):
    """The value of an option that the user left out."""


ASSUMED_LIMB = Assumed("limb")
Q_ASSUMED = "Nothing states the direction of positive Q, so it was taken as parallel to the limb."
