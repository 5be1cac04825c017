"""One method a file. To add your own, subclass ``Network`` or ``Solved``, or write a plain ``nn.Module``."""

from emonet.models.base import Network, Solved
from emonet.models.classical.knn import KNN
from emonet.models.classical.logistic import Logistic
from emonet.models.classical.svm import SVM
from emonet.models.covariance.csp import CSP
from emonet.models.covariance.lowrank import LowRank
from emonet.models.covariance.tangent import Tangent
from emonet.models.ensemble import Ensemble
from emonet.models.gpfa import GPFA, GPFADecoder
from emonet.models.gpfa.qda import QDA
from emonet.models.networks.dgcnn import DGCNN
from emonet.models.networks.eegnet import EEGNet
from emonet.models.networks.gru import GRU
from emonet.models.networks.hcnn import HCNN
from emonet.models.networks.sae import SAE
from emonet.models.networks.tsception import TSception
from emonet.models.nmf import GNMF, NMF
from emonet.models.tracker import ValenceTracker

__all__ = [
    "CSP",
    "DGCNN",
    "GNMF",
    "GPFA",
    "GRU",
    "HCNN",
    "KNN",
    "NMF",
    "QDA",
    "SAE",
    "SVM",
    "EEGNet",
    "Ensemble",
    "GPFADecoder",
    "Logistic",
    "LowRank",
    "Network",
    "Solved",
    "TSception",
    "Tangent",
    "ValenceTracker",
]
