"""Running a demo, and checking that it drew its picture."""


def is_picture(path):
    return path.read_bytes().startswith(b"\x89PNG")


def run(demo, arguments, folder, picture):
    result = demo.main([*arguments.split(), "--output", str(folder)])
    assert is_picture(folder / picture)
    return result
