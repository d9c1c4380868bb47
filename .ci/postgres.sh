# A throwaway PostgreSQL on loopback for the SQL tests. Source this file in bash.
# start_postgres sets VGMM_TEST_POSTGRES, and stop_postgres removes the server again.

start_postgres() {
    postgres_programs="$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1)"
    postgres_folder="$(mktemp -d /tmp/vgmm-postgres.XXXXXX)"
    local password port
    password="$(python3 -c 'import secrets; print(secrets.token_hex(16))')"
    port="$(python3 -c 'import socket as s; print(s.create_server(("127.0.0.1", 0)).getsockname()[1])')"
    echo "$password" >"$postgres_folder/password"
    if ((EUID == 0)); then chown -R postgres "$postgres_folder"; fi
    run_postgres initdb --pgdata data --username vgmm --pwfile password --auth scram-sha-256 \
        --encoding UTF8 --no-locale --no-sync
    run_postgres pg_ctl start --pgdata data --log log --wait \
        --options "-h 127.0.0.1 -p $port -c unix_socket_directories= -c fsync=off"
    export VGMM_TEST_POSTGRES="postgresql+psycopg://vgmm:$password@127.0.0.1:$port/postgres"
}

stop_postgres() {
    [[ -n "${postgres_folder:-}" ]] || return 0
    run_postgres pg_ctl stop --pgdata data --mode fast || true
    rm -rf "$postgres_folder"
    unset postgres_folder VGMM_TEST_POSTGRES
}

# PostgreSQL refuses to run as root.
run_postgres() {
    local command=("$postgres_programs/$1" "${@:2}")
    if ((EUID == 0)); then command=(runuser -u postgres -- "${command[@]}"); fi
    (cd "$postgres_folder" && "${command[@]}" >/dev/null)
}
