name: Tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  core:
    name: ${{ matrix.name }}
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - name: Oldest JAX
            python: "3.11"
            jax: jax==0.10.2 jaxlib==0.10.2
          - name: Newest JAX
            python: "3.13"
            jax: jax jaxlib
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: pip install -q ${{ matrix.jax }}
      - name: The README's test command
        run: pip install -q ".[test]" && pytest -n 2
