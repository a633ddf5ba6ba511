from unfolded_gamp.cli.main import main

if __name__ == "__main__":
    main()
