from validation.cli.main import main

main()
