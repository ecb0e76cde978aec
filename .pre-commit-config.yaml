# The tools come from the active environment, as in CI: pip install ".[lint]"
repos:
  - repo: local
    hooks:
      - { id: ruff-check, name: ruff check, entry: ruff check --fix, language: system, types: [python] }
      - { id: ruff-format, name: ruff format, entry: ruff format, language: system, types: [python] }
      - { id: clang-format, name: clang-format, entry: clang-format -i, language: system, files: '\.(h|cpp|cu)$' }
      - { id: mypy, name: mypy, entry: mypy, language: system, types: [python], pass_filenames: false }
      - { id: imports, name: import order, entry: lint-imports, language: system, types: [python], pass_filenames: false }
