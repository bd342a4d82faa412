"""One script per published table or figure. Run each as `python -m experiments.<name>`."""
