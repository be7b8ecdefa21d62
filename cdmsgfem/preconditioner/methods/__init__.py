"""The preconditioners, each behind the same small interface."""

from cdmsgfem.preconditioner.methods.amg import Multigrid
from cdmsgfem.preconditioner.methods.base import Method
from cdmsgfem.preconditioner.methods.direct import Direct
from cdmsgfem.preconditioner.methods.msgfem import TwoLevelSchwarz
from cdmsgfem.preconditioner.methods.schur import Schur
from cdmsgfem.preconditioner.methods.schwarz import Schwarz

METHODS: dict[str, type[Method]] = {
    "schwarz": Schwarz,
    "schur": Schur,
    "msgfem": TwoLevelSchwarz,
    "amg": Multigrid,
    "direct": Direct,
}
