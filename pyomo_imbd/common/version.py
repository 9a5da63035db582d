"""The installed version. Looking it up is slow next to `imbd --help`, so it is a function."""


def installed_version() -> str:
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version("pyomo-imbd")
    except PackageNotFoundError:
        return "(run from source, not installed)"
