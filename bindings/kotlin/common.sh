# shellcheck shell=bash
# What the scripts in this folder share.

fail() {
    echo "$*" >&2
    exit 1
}

command -v kotlinc >/dev/null || fail "kotlinc is not on the PATH"
kotlin_libraries="$(dirname "$(realpath "$(command -v kotlinc)")")/../lib"
JNA_JAR=${JNA_JAR:-/usr/share/java/jna.jar}
COROUTINES_JAR=${COROUTINES_JAR:-$kotlin_libraries/kotlinx-coroutines-core-jvm.jar}
[ -f "$JNA_JAR" ] || fail "there is no $JNA_JAR; install libjna-java, or name JNA's JAR in JNA_JAR"
[ -f "$COROUTINES_JAR" ] || fail "there is no $COROUTINES_JAR; name that of kotlinx-coroutines-core-jvm in COROUTINES_JAR"

# Compiles the generated source in one folder, and our own, into another.
compile() {
    JAVA_OPTS=-Xmx2g kotlinc "$1" src -module-name ampoule -jvm-target 11 -Werror -classpath "$JNA_JAR:$COROUTINES_JAR" -d "$2"
}
