"""The result of one test."""

from dataclasses import dataclass

from scipy import special


@dataclass(frozen=True)
class Statistic:
    statistic: float
    df: float
    p_value: float

    @staticmethod
    def chi_squared(value: float, df: int) -> "Statistic":
        value = max(float(value), 0.0)
        return Statistic(value, df, float(special.chdtrc(df, value)))
