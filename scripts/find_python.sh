#!/bin/sh
# Print the path of a Python that can run latentzoo and make a virtual environment.
suitable() {
    "$1" -c 'import sys, ensurepip; assert sys.version_info >= (3, 12); print(sys.executable)' 2>/dev/null
}

if [ -n "${PYTHON:-}" ]; then
    suitable "$PYTHON" && exit 0
    echo "PYTHON=$PYTHON is not Python 3.12 or newer with the venv module." >&2
else
    for candidate in python3.12 python3.13 python3 python3.14 python \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python; do
        suitable "$candidate" && exit 0
    done
fi
cat >&2 <<'MESSAGE'
latentzoo needs Python 3.12 or newer, with the venv module. Install one, for example with
    apt install python3.12 python3.12-venv     brew install python@3.12     pyenv install 3.12
and run make again. To choose an interpreter: make demo PYTHON=/path/to/python
MESSAGE
exit 1
