# The public names. Type checkers read this file, and so does `__init__.py`, which loads each on first use.
from torchadmm import forcing as forcing
from torchadmm import methods as methods
from torchadmm import penalties as penalties
from torchadmm import rates as rates
from torchadmm.errors import ConvergenceWarning as ConvergenceWarning
from torchadmm.errors import InputError as InputError
from torchadmm.errors import PeerError as PeerError
from torchadmm.estimators.classification import LinearSVC as LinearSVC
from torchadmm.estimators.classification import LogisticRegression as LogisticRegression
from torchadmm.estimators.path import RegularizationPath as RegularizationPath
from torchadmm.estimators.path import fit_path as fit_path
from torchadmm.estimators.regression import ElasticNet as ElasticNet
from torchadmm.estimators.regression import GroupLasso as GroupLasso
from torchadmm.estimators.regression import HuberRegressor as HuberRegressor
from torchadmm.estimators.regression import Lasso as Lasso
from torchadmm.estimators.regression import PoissonRegressor as PoissonRegressor
from torchadmm.estimators.regression import QuantileRegressor as QuantileRegressor
from torchadmm.estimators.regression import Ridge as Ridge
from torchadmm.estimators.survival import CoxRegressor as CoxRegressor
from torchadmm.estimators.validation import ElasticNetCV as ElasticNetCV
from torchadmm.estimators.validation import LassoCV as LassoCV
from torchadmm.estimators.validation import LogisticRegressionCV as LogisticRegressionCV
from torchadmm.io.model_file import load as load
from torchadmm.io.model_file import save as save
from torchadmm.problems.consensus import solve_consensus as solve_consensus
from torchadmm.problems.module.fit import fit_module as fit_module
from torchadmm.problems.nonconvex import NonconvexResult as NonconvexResult
from torchadmm.problems.nonconvex import solve_nonconvex as solve_nonconvex
from torchadmm.problems.qp.solve import QPResult as QPResult
from torchadmm.problems.qp.solve import solve_qp as solve_qp
from torchadmm.problems.sharing import SharingResult as SharingResult
from torchadmm.problems.sharing import solve_sharing as solve_sharing
from torchadmm.problems.two_block.solve import Iterate as Iterate
from torchadmm.problems.two_block.solve import TwoBlockResult as TwoBlockResult
from torchadmm.problems.two_block.solve import solve_two_block as solve_two_block
from torchadmm.result import Iteration as Iteration
from torchadmm.result import Result as Result
from torchadmm.result import Status as Status
from torchadmm.terms.functions import LeastSquares as LeastSquares
from torchadmm.terms.functions import SmoothFunction as SmoothFunction
from torchadmm.terms.operators import MatrixFree as MatrixFree
from torchadmm.transport.federation.site import Federation as Federation

__version__: str
__all__: list[str]
