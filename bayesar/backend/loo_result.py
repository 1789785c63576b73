"""ArviZ's result of LOO, with the names that both ArviZ 0.x and ArviZ 1 give its members."""

from copy import copy, deepcopy
from typing import Any

from bayesar.backend.versions import major_version

_OLDER_NAMES = {"elpd": "elpd_loo", "p": "p_loo", "elpd_i": "loo_i"}

if major_version("arviz") >= 1:
    from arviz_stats import utils

    def loo_result(**fields: Any) -> Any:
        """Build the result from fields under their newer names."""
        if hasattr(utils, "ELPDDataLOO"):
            result = utils.ELPDDataLOO(**fields)
        else:
            result = utils.ELPDData(kind="loo", **fields)
        vars(result).update({old: fields[new] for new, old in _OLDER_NAMES.items()})
        return result

else:
    from arviz import ELPDData

    class LooResult(ELPDData):
        elpd = property(lambda self: self["elpd_loo"])
        p = property(lambda self: self["p_loo"])
        elpd_i = property(lambda self: self["loo_i"])

        def copy(self, deep: bool = True) -> "LooResult":
            return LooResult(list(map(deepcopy if deep else copy, self)), self.index)

    def loo_result(**fields: Any) -> Any:
        """Build the result from fields under their newer names."""
        return LooResult(list(fields.values()), [_OLDER_NAMES.get(k, k) for k in fields])
