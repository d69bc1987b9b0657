import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("BMS_DATA_DIR")
    if not folder or not Path(folder).is_dir():
        pytest.skip("BMS_DATA_DIR does not name a folder of measured data")
    return Path(folder).resolve()
