"""A named network's record in a real folder, under a keeper in memory."""

import os
import shutil
from contextlib import closing, contextmanager, nullcontext

import pytest

import dcesh_ray as dc
from dcesh_ray.cluster.record.contents import Contents
from dcesh_ray.cluster.record.files import HEAD, Files, Name
from dcesh_ray.handles import sharing
from dcesh_ray.sturdy.stores import require_lasting
from tests.node.drivers import NamedNetwork

pytestmark = pytest.mark.filterwarnings("ignore:.*which is in a driver")


class InTurn(Contents):
    """All of this network runs on one thread, so the writing does too."""

    def _keep_writing(self):
        pass

    def in_turn(self, action):
        while not self._work.empty():
            self._work.get()()
        try:
            action()
        except OSError as error:
            raise dc.DceshError(str(error)) from None


@contextmanager
def keeper_on(folder):
    """Give a function that runs `action(shared)` in a driver. The keeper then dies at once."""
    with closing(NamedNetwork(["A"])) as network:
        files, keeper = Files("lab", str(folder)), network.driver
        contents = InTurn(keeper, files)
        contents.restore(files.read_all())
        files.write(HEAD, str(id(network)).encode())
        contents.open()
        shared = sharing.Shared(node := network.join())
        try:
            yield lambda action: network.finish(network.submit_in(node, action, shared))
            network.leftovers()
            contents.in_turn(int)
        finally:
            contents.pause()


def kinds_in(folder):
    return sorted(name.kind for name in Files("lab", str(folder)).read_all())


def test_entries_come_back_in_their_order_under_any_name(tmp_path):
    names = ["z", "", "../up", "a\nb", "\udc80", "é" * 5000, "a"]

    def fill(shared):
        shared.update(dict.fromkeys(names, 1))
        shared["z"] = bytes(2**20)
        del shared["a"]

    with keeper_on(tmp_path) as run:
        run(fill)
    with keeper_on(tmp_path) as run:
        run(lambda shared: shared.setdefault("new", 2))
    with keeper_on(tmp_path) as run:
        found = run(lambda shared: list(shared.items()))
    assert found == [("z", bytes(2**20)), *((name, 1) for name in names[1:-1]), ("new", 2)]


def test_a_release_leaves_the_record_with_its_last_entry(tmp_path):
    def deploy(shared):
        for number in range(20):
            shared["model"] = dc.at("A")(lambda number=number: number)

    with keeper_on(tmp_path) as run:
        run(deploy)
    assert kinds_in(tmp_path) == ["entry", "network", "release", "will"]


def test_a_write_that_fails_raises_and_changes_nothing(tmp_path):
    with keeper_on(tmp_path) as run:
        (tmp_path / Name("entry", "full").key).touch()  # Its folder cannot be made.
        with pytest.raises(dc.DceshError):
            run(lambda shared: shared.update(full=1))
        assert run(list) == []
        (tmp_path / Name("entry", "full").key).unlink()
        assert run(lambda shared: shared.setdefault("full", 2)) == 2


def test_a_keeper_whose_record_has_been_taken_over_can_no_longer_write(tmp_path):
    with keeper_on(tmp_path) as earlier, keeper_on(tmp_path) as later:
        with pytest.raises(dc.DceshError, match="another keeper"):
            earlier(lambda shared: shared.update(x=1))
        assert later(list) == []


DAMAGES = {
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-1]),
    "empty": lambda path: path.write_bytes(b""),
    "missing": lambda path: path.unlink(),
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_file_is_an_error(tmp_path, damage):
    with keeper_on(tmp_path) as run:
        run(lambda shared: shared.update(model=dc.at("A")(lambda: 1)))
    (path,) = [each for each in tmp_path.glob("*/record") if b'\n["release"' in each.read_bytes()]
    DAMAGES[damage](path)
    with pytest.raises(dc.DceshError, match=r"is damaged.*dcesh stop lab"), keeper_on(tmp_path):
        pass


def test_a_missing_entry_is_an_error_and_a_deleted_one_is_none(tmp_path):
    with keeper_on(tmp_path) as run:
        run(lambda shared: (shared.update(a=1, b=2, c=3), shared.pop("c")))
    with keeper_on(tmp_path) as run:
        assert run(list) == ["a", "b"]
    shutil.rmtree(tmp_path / Name("entry", "b").key)
    with pytest.raises(dc.DceshError, match="1 of its 2 entries"), keeper_on(tmp_path):
        pass


def test_a_write_that_raises_after_it_has_taken_effect_leaves_a_whole_record(tmp_path, monkeypatch):
    replace = os.replace

    def replace_and_fail(draft, path):
        replace(draft, path)
        if Name("entry", "model").key in path:
            raise OSError("the disk has failed")

    with keeper_on(tmp_path) as run, monkeypatch.context() as patch:
        patch.setattr(os, "replace", replace_and_fail)
        with pytest.raises(dc.DceshError, match="disk"):
            run(lambda shared: shared.update(model=dc.at("A")(lambda: 1)))
    with keeper_on(tmp_path) as run:
        assert run(lambda shared: shared["model"]()) == 1


def test_a_long_chain_of_jobs_comes_back(tmp_path):
    def start_all(shared):
        job, link = None, dc.at("A")(lambda earlier: [earlier])
        for _ in range(300):
            (job := sharing.start(shared, "last", link, (job,), {})).exception()

    with keeper_on(tmp_path) as run:
        run(start_all)
    with keeper_on(tmp_path) as run:
        assert run(lambda shared: shared["last"].result()[0].exception()) is None


def test_a_later_format_is_refused(tmp_path):
    Files("lab", str(tmp_path)).write(HEAD, b"")
    (path,) = tmp_path.glob("*/record")
    path.write_bytes(path.read_bytes().replace(b"network 1", b"network 2"))
    with pytest.raises(dc.DceshError, match=r"has format 2.*upgrade"):
        Files("lab", str(tmp_path)).read_all()


ROOT = "1 0 0:1 / / rw - overlay overlay rw\n"
VOLUME = "2 1 8:1 {} /data rw - ext4 /dev/sda1 rw\n"


@pytest.mark.parametrize(
    ("mounts", "lasts"),
    [
        (ROOT, False),
        (ROOT + VOLUME.format("/var/lib/kubelet/pods/1/volumes/kubernetes.io~empty-dir/a"), False),
        (ROOT + VOLUME.format("/"), True),
    ],
)
def test_in_a_pod_of_kuberays_the_default_store_needs_a_volume(
    tmp_path, monkeypatch, mounts, lasts
):
    (file := tmp_path / "mountinfo").write_text(mounts)
    require_lasting("/data/saves", "`meter`", file)
    monkeypatch.setenv("KUBERAY_GEN_RAY_START_CMD", "ray start")
    with nullcontext() if lasts else pytest.raises(dc.DceshError, match="Set `storage_path`"):
        require_lasting("/data/saves", "`meter`", file)
