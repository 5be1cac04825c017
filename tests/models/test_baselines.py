import numpy as np
import pytest
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import emonet
from emonet.models import KNN, SAE, SVM
from emonet.models.classical.classifiers import LDA, ElasticNet, QuadraticDiscriminant
from emonet.models.scaling import Standardize


def blobs(n_classes, n=120):
    y = torch.arange(n) % n_classes
    return 3 * (torch.randn(n, 5, dtype=torch.float64) + 1.5 * torch.eye(5)[y]) + 10, y


def pair(model, estimator, n_classes):
    (x, y), (new, _) = blobs(n_classes), blobs(n_classes)
    scaler = StandardScaler().fit(x)
    return emonet.fit(model, x, y)(new), estimator.fit(scaler.transform(x), y), scaler.transform(new)


@pytest.mark.parametrize("kernel", ["rbf", "linear"])
def test_a_binary_svm_has_scikit_learns_margins(kernel):
    logits, reference, new = pair(SVM(2, kernel, C=2), SVC(kernel=kernel, C=2), 2)
    np.testing.assert_allclose(logits[:, 1], reference.decision_function(new), atol=1e-6)


def test_a_multiclass_svm_predicts_as_scikit_learn_wherever_one_class_wins_all_duels():
    logits, reference, new = pair(SVM(4), SVC(), 4)
    clear = logits.amax(dim=1) > 0
    assert clear.float().mean() > 0.9
    np.testing.assert_array_equal(logits.argmax(dim=1)[clear], reference.predict(new)[clear])


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(
    ("model", "estimator", "tolerance"),
    [
        (KNN, lambda: KNeighborsClassifier(5), 1e-5),
        (LDA, LinearDiscriminantAnalysis, 0.02),
        (QuadraticDiscriminant, QuadraticDiscriminantAnalysis, 0.02),
        (ElasticNet, lambda: LogisticRegression(l1_ratio=0.5, solver="saga", max_iter=5000, tol=1e-6), 0.02),
    ],
)
def test_probabilities_match_scikit_learn(model, estimator, tolerance, n_classes):
    logits, reference, new = pair(model(n_classes), estimator(), n_classes)
    np.testing.assert_allclose(logits.softmax(dim=1), reference.predict_proba(new), atol=tolerance)


@pytest.mark.parametrize(
    "build",
    [
        lambda: SVM(2),
        lambda: KNN(2, k=25),
        lambda: SAE(1, 2, hidden=[4], lr=0.02),
        lambda: LDA(2),
        lambda: QuadraticDiscriminant(2),
    ],
)
def test_a_rare_class_is_recalled_as_well_as_a_common_one(build):
    y = (torch.arange(600) % 10 == 0).long()
    model = emonet.fit(build(), torch.randn(600, 1, 1) + 1.5 * y[:, None, None], y, max_epochs=10)
    noise = torch.randn(1000, 1, 1)
    recalls = [(model(noise + 1.5 * k).argmax(dim=1) == k).float().mean() for k in (0, 1)]
    assert min(recalls) > 0.62  # unweighted, the rare class's would be about 0.25


def test_a_constant_feature_is_ignored_when_it_later_varies():
    x, y = blobs(2)
    x[:, 4] = -12.4
    model, live = emonet.fit(SVM(2), x, y), x.clone()
    live[:, 4] = 3
    torch.testing.assert_close(model(live), model(x))


@pytest.mark.parametrize("stationary", [False, True])
def test_scaling_some_rows_in_pieces_equals_numpys(stationary):
    x, rows, scaler = 1000 + torch.randn(3000, 20, 10), torch.randperm(3000)[:2000], Standardize()
    x[:, 0] = 0.1
    scaler.fit(x, rows, stationary=stationary)
    own, axes = x[rows].double().numpy(), (0, 2) if stationary else 0
    np.testing.assert_allclose(scaler.mean, np.broadcast_to(own.mean(axes, keepdims=True)[0], (20, 10)), rtol=1e-6)
    np.testing.assert_allclose(
        1 / scaler.gain[1:], np.broadcast_to(own.std(axes, keepdims=True)[0, 1:], (19, 10)), rtol=1e-4
    )
    assert not scaler.gain[0].any()
