# The constants of docs/priors.md, registered in __init__.py, and no shape process of your own.
process: null
