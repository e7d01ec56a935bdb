// The Kotlin member of the group that has one in each language. Each run takes one step.

package member

import ampoule.*
import java.io.File

suspend fun main(arguments: Array<String>) {
    val (home, kit) = Home(File(arguments[0])) to Kit(File(arguments[1]), "six geese cross a pond")
    val (step, value) = arguments[2] to arguments.getOrElse(3) { "" }
    when (step) {
        "join" -> Node.join(home, value, kit)
        "recover" -> Node.recover(home, Recovery(kit))
        else -> Node.open(home)
    }.use { node ->
        when (step) {
            "join", "recover", "sync" -> node.sync()
            "accept" -> node.accept("team")
            "write" -> write(node.group("team").general(), File(value))
            else -> show(node.group("team").general())
        }
    }
}

suspend fun write(channel: Channel, file: File) {
    val question = channel.history(Page.First(1)).single().reference
    channel.edit(channel.send("a draft", replyTo = question), "kotlin ✓")
    channel.attach(file)
}

suspend fun show(channel: Channel) {
    for (message in channel.history(Page.First(100))) {
        val content = message.text ?: channel.readAttachment(message.reference).decodeToString()
        val answered = message.replyTo?.substringAfter('.').orEmpty()
        println(listOf(message.id, message.sender, content, answered, message.edited).joinToString("\t"))
    }
}
