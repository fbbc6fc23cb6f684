{:ok, _} = Application.ensure_all_started(:logger)
ExUnit.start(assert_receive_timeout: 30_000)
Code.require_file("examples_helper.exs", __DIR__)
Code.require_file("typespecs_helper.exs", __DIR__)
