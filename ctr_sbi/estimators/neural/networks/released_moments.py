"""The features of checkpoints of format 1, which hold no moments, and their fixed scalings."""

from collections.abc import Iterable

from ctr_sbi.estimators.neural.networks.standardize import Moments

# For each feature its number of parts, and the gain and shift of gain * value + shift.
_Scalings = dict[str, tuple[int, float, float]]
_PIXELS: _Scalings = {
    "mu": (1, 3.5, -1.75),
    "near_disk_centre": (1, 2, 0),
    "angle_wave": (1, 1, 0),
    "present": (1, 1, 0),
    "log_sigma": (1, 1, 3.4),
    "stokes": (4, 6, 0),
    "stokes_squeezed": (2, 0.7, 0),
    "detail": (2, 0.7, 0),
    "degree": (2, 8, -1.2),
    "log_degree": (2, 1.2, 2.7),
    "log_band_power": (3, 0.5, 3.3),
}
_STATISTICS: _Scalings = {
    "q_against_mu": (9, 0.7, 0),
    "coverage_of_mu": (9, 3, -0.7),
    "level_squeezed": (2, 0.6, 0),
    "level": (2, 8, 0),
    "power_significance": (14, 0.4, -0.7),
    "log_power": (14, 0.5, 3.8),
    "shape_of_q": (9, 0.8, 0),
    "log_depth_of_q": (1, 1, 3.6),
    "level_over_depth": (1, 0.7, 0),
}
_SETTING: _Scalings = {
    "blur": (1, 1, -2),
    "sharpness": (1, 2, 0),
    "log_pixel_scale": (1, 2, 0),
    "log_sigma": (1, 1, 3.4),
    "log_pixels": (1, 1.3, -6.7),
    "sampling_error": (1, 20, -1.7),
    "mu": (1, 4, -2),
}
_CHANNEL_PIXELS: _Scalings = {
    "value_and_detail": (2, 0.5, 0),
    "log_size": (2, 0.7, 0.7),
    "times_u": (1, 0.5, 0),
    "log_sigma": (1, 0.7, 0.7),
    "present": (1, 1, 0),
}
_CHANNEL_STATISTICS: _Scalings = {
    "power_significance": (7, 0.3, -0.7),
    "log_power": (7, 0.3, 1.3),
    "log_sizes": (9, 0.7, 0.7),
    "correlations": (6, 3, 0),
    "level_squeezed": (1, 0.5, 0),
    "log_level": (1, 0.6, 1),
    "log_information": (1, 0.4, -0.6),
    "present": (1, 1, 0),
}


def released_moments(lines: int, channels: Iterable[str]) -> dict[str, Moments]:
    setting = _SETTING | {"line": (lines, 2, -0.7)}
    tables = {"pixels": _PIXELS, "statistics": _STATISTICS, "setting": setting}
    for name in channels:
        tables |= {f"{name} pixels": _CHANNEL_PIXELS, f"{name} statistics": _CHANNEL_STATISTICS}
    return {
        kind: {
            name: [[-shift / gain] * parts, [1 / gain] * parts]
            for name, (parts, gain, shift) in table.items()
        }
        for kind, table in tables.items()
    }
