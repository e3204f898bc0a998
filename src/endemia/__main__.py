from endemia.cli import main

main()
