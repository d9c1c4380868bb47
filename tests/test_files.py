import pytest

from flwr_vertical_gmm.files import atomic_writer, file_name, write_atomically


def test_a_failed_write_keeps_the_old_content_and_leaves_no_draft(tmp_path):
    path = tmp_path / "result"
    write_atomically(path, "old")
    with pytest.raises(RuntimeError), atomic_writer(path) as file:
        file.write(b"new")
        raise RuntimeError
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_private_file_is_readable_by_its_owner_alone(tmp_path):
    write_atomically(tmp_path / "key", b"secret", private=True)
    assert (tmp_path / "key").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("name", ["west_wind", "Te Āpiti", "twf-1.2"])
def test_an_ordinary_name_is_its_own_file_name(name):
    assert file_name(name) == name


def test_awkward_names_stay_inside_the_folder_and_apart(tmp_path):
    names = ["..", ".", "", "../x", "a/b", "a%2Fb", "a\\b", "/etc", "-rf", "nul", "a.", "a\n"]
    names += ["é" * 300, "é" * 301]
    for name in names:
        (tmp_path / file_name(name)).mkdir()
    assert len(list(tmp_path.iterdir())) == len(names)
