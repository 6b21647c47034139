import pytest

from gpurecon.spines.shapes import features


@pytest.fixture(scope="session")
def published_features(spine_data):
    """With few rays, as only the classic features are used."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(features, "RAYS", 50)
        return features.measure_spines(sorted(spine_data.glob("*/spine_*.off")))
