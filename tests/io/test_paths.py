import numpy as np
import pytest

from basix_masslump import io, wave


def test_checking_creates_folders_and_changes_nothing(comm, folder, on_root):
    path = folder / "a" / "b" / "shot.npz"
    io.check_writable(path)
    assert list(path.parent.iterdir()) == []
    on_root(path.write_text, "earlier")
    io.check_writable(str(path), comm=comm)
    assert list(path.parent.iterdir()) == [path] and path.read_text() == "earlier"


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("file/a.npz", "not a folder"),
        ("file/b/a.npz", "Not a directory"),
        (".", "is a folder"),
        ("x" * 300, "too long"),
    ],
    ids=range(4),
)
def test_unwritable_paths_fail_on_every_rank(comm, folder, on_root, name, cause):
    on_root((folder / "file").touch)
    with pytest.raises(OSError, match=f"Cannot write '{folder}.*{cause}"):
        io.check_writable(folder / name, comm)


@pytest.mark.serial
def test_a_link_and_a_mode_survive_replacement(folder):
    (folder / "real.npz").touch(mode=0o640)
    (folder / "link.npz").symlink_to("real.npz")
    io.write_traces(folder / "link.npz", wave.Traces([0.0], [[1, 2]], np.ones((1, 1, 1))))
    assert io.read_traces(folder / "real.npz").points.tolist() == [[1, 2]]
    assert (folder / "real.npz").stat().st_mode & 0o777 == 0o640
