from claire_py.cli.main import main

main()
