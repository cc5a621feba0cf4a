import pytest


@pytest.fixture(autouse=True)
def _stores_stay_in_place(request):
    """Tests look into their stores, which DCESH_IN_PROCESS=1 would move elsewhere."""
    with pytest.MonkeyPatch.context() as patch:
        if (
            hasattr(request.node, "callspec")
            and "in-process" in request.node.callspec.params.values()
        ):
            patch.setenv("DCESH_STORAGE_ROOT", "/")
        yield
