#!/usr/bin/env python3
"""Download the public cases from their sources, and keep those whose checksums are right.

They go to `cases` in the folder that IMBD_SHARED names, or else in the user's cache.
Files that are there already, and right, are not downloaded again.
"""

import argparse
import sys
from pathlib import Path
from urllib.parse import quote

import pooch
import public_cases
import requests
from public_cases import CaseFile

GITHUB = "https://raw.githubusercontent.com"


def fetch(file: CaseFile, folder: Path, server: str) -> list[str]:
    """Put the file in `folder`. Returns what went wrong at each address if none had it."""
    target, problems = folder / file.name, []
    # A commit can vanish with its branch. The checksum makes the newest revision safe to try.
    for revision in dict.fromkeys([file.revision, "HEAD"]):
        url = f"{server.rstrip('/')}/{file.repository}/{revision}/{quote(file.path)}"
        try:
            pooch.retrieve(url, file.sha256 or None, target.name, target.parent)
        except requests.HTTPError as error:
            problems.append(f"{url}: the server answered {error.response.status_code}")
        except (requests.ConnectionError, requests.Timeout):
            raise
        except requests.RequestException as error:
            problems.append(f"{url}: {error}")
        except ValueError:
            problems.append(f"{url}: its checksum is not {file.sha256}")
        else:
            return []
    return problems


def fetch_all(files: list[CaseFile], folder: Path, server: str) -> int:
    """Report on each file, and return how many could not be had."""
    failures = 0
    for file in files:
        if problems := fetch(file, folder, server):
            failures += 1
            print(f"{file.name}: FAILED", *problems, sep="\n  ", file=sys.stderr)
        else:
            print(f"{file.name}: {'verified' if file.sha256 else 'NOT verified'}", flush=True)
    print(f"{len(files) - failures} of {len(files)} files are in {folder}")
    return failures


def main(arguments: list[str] | None = None) -> int:
    files = public_cases.registry()
    groups = sorted({file.group for file in files})
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("groups", nargs="*", metavar="GROUP", help=f"{', '.join(groups)} (default: all)")
    add("--unverified", action="store_true", help="also the files with no known checksum")
    add("--server", default=GITHUB, metavar="URL", help="a mirror of %(default)s")
    options = parser.parse_args(arguments)
    if unknown := sorted(set(options.groups) - set(groups)):
        parser.error(f"no group {', '.join(unknown)}; choose from {', '.join(groups)}")
    if not options.server.startswith(("http://", "https://")):
        parser.error("--server must begin with http:// or https://")

    files = [file for file in files if file.group in (options.groups or groups)]
    files = [file for file in files if file.sha256 or options.unverified]
    pooch.get_logger().setLevel("WARNING")
    folder = public_cases.folder()
    try:
        return int(fetch_all(files, folder, options.server) > 0)
    except requests.RequestException as error:
        print(f"cannot reach {options.server}: {error}", file=sys.stderr)
    except OSError as error:
        print(f"cannot write to {folder}; set IMBD_SHARED elsewhere: {error}", file=sys.stderr)
    return 1


if __name__ == "__main__":
    sys.exit(main())
