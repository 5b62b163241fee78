"""Pressure and altitude in the standard atmosphere (ISO 2533), and how far real air departs."""

DRIFT = 0.02  # m per root of a second, from weather, draughts and the sensor's own warmth
SCALE_SIGMA = 0.04  # air that is 12 K warmer is so much thinner
_SEA_LEVEL_PA, _LAPSE_PER_M, _EXPONENT = 101_325.0, 2.25577e-5, 5.25588


def altitude_m(pressure_pa: float) -> float:
    return (1.0 - (pressure_pa / _SEA_LEVEL_PA) ** (1 / _EXPONENT)) / _LAPSE_PER_M


def pressure_pa(altitude_m: float) -> float:
    return _SEA_LEVEL_PA * (1.0 - _LAPSE_PER_M * altitude_m) ** _EXPONENT
