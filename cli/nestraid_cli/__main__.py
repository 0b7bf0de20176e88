from nestraid_cli.main import main

main()
